"""All that serves the files of earlier releases: their migrations, and their models."""
