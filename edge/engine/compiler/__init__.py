"""Compiles rule trees into blocks of bit masks. The top of block.py explains how."""
