package partition

// Within lets the tests compare the search with a naive one.
var Within = Layer.within
