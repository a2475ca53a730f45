"""One adapter a library. Each is imported only when a module of that library is fitted."""
