"""From raw data to maps: joins estimation and prediction, a batch of slices at a time."""
