"""Study files: a sweep written down in TOML, and the studies that ship with the package."""
