"""One typed Config, and the ways to fill it.

`model` declares the settings, and `schema` reads those declarations. `toml` reads a config file,
and `foreign` reads the variables of a tool that Flag Edge replaces. Both hand plain tables to
`build`, which checks each setting alone and then, through `checks`, all of them together. `show`
writes a Config back out.
"""
