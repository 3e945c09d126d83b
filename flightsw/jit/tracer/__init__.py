"""Compiles plain NumPy: Python's bytecode is run on stand-ins for arrays, and the graph that results becomes LLVM."""
