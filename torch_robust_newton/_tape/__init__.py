"""A record of the operations that a closure performs, which can be read and run again."""
