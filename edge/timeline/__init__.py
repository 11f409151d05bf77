"""What has changed in an environment, in words, and whom each change hit."""
