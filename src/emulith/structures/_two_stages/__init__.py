"""Very many runs: an exact fit to some of them, corrected by a Vecchia fit to its residuals.

The Vecchia approximation alone predicts from a point's neighbours, so on a smooth simulator it
loses what distant runs know, and can do far worse than an exact fit to a fraction of them. Here the
exact fit takes the long range, and leaves residuals whose range is short enough for neighbours.
"""
