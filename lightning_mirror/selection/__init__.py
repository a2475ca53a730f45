"""From mirror statistics to a Selection. Needs numpy alone."""
