from mfl_games._cli.main import main

main()
