"""The settings of the tools that Flag Edge replaces, as other ways to fill the one Config."""
