"""An interpreter of Python's bytecode that takes both sides of a test on data. It needs no source text."""
