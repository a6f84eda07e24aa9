package rpcguard

// Rule returns whether a method is in the table, and whether as one that is unsupported.
func Rule(method string) (listed, unsupported bool) {
	rule, listed := byMethod[method]
	return listed, rule.unsupported
}

// Listed returns how many methods the table has.
func Listed() int { return len(byMethod) }
