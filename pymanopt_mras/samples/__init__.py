"""From a radio's time samples to the subcarriers that ``estimate`` takes."""
