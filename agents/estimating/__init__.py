"""The one estimating equation that fits, values, effects and jackknives all solve."""
