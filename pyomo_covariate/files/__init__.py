"""Every file format. docs/guides/saving.md describes that of a policy."""
