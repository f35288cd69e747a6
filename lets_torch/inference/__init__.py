"""Statistics, permutations, p-values and betting. Knows nothing of classifiers."""
