"""What the default filters share: noise, outliers, weights, restarts, error bars and the verdict."""
