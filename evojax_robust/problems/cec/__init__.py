"""The CEC 2015 learning-based benchmark (Liang, Qu, Suganthan and Chen 2014)."""
