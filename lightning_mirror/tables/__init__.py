"""Reading files, and the dates, numbers and headers in them. Needs pandas."""
