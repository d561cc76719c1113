"""The three applications of Matsumura 2002. Its figures are lost, so the geometry is ours."""
