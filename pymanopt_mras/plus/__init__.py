"""mras-plus: a search for clusters and rays, refitted jointly and tested against the noise."""
