"""What the posterior says beyond its mean: errors, samples, resolution and evidence."""
