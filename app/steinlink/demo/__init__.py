"""A whole study on one machine, run by the same commands as a real one."""
