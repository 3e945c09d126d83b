"""A flight load as an object file for C firmware, made from the code that the emulator runs."""
