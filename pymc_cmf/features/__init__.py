"""What is known of entities besides their cells, as columns that shift their prior means."""
