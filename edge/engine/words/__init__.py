"""Rules, decisions and differences in words, for people."""
