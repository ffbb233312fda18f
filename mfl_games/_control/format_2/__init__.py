"""Reading files of format 2. Every constant here is part of that format, and must not change."""
