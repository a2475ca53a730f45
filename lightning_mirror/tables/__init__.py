"""From files, frames and arrays to checked windows. Needs numpy and pandas."""
