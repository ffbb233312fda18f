"""Problems known only through transitions: logs and simulators."""
