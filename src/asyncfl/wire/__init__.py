"""Values and labels as bytes. docs/wire-format.md is the specification."""
