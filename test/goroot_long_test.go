//go:build long

package test

import "testing"

func TestLongWholeGoSourceTreeReadsBack(t *testing.T) { storeSourceTree(t, "4MiB", ".") }
