"""The settings of the tools that Flag Edge replaces, as other ways to fill the one Config.

Each tool has a module with a table of its variables, in the terms that `table` defines. The
tables in docs/migrating are made from those. A tool's own file is turned into its variables.
"""
