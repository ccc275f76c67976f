"""The model of `LowRankOutlierDetector`."""
