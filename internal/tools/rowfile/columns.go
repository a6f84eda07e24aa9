package rowfile

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// column is where the values under one name are stored.
type column struct{ family, qualifier string }

func (c column) String() string { return c.family + ":" + c.qualifier }

func (c column) hasCapitals() bool { return c.qualifier != strings.ToLower(c.qualifier) }

func cutFamily(name string) (family, qualifier string, qualified bool) {
	family, qualifier, qualified = strings.Cut(name, ":")
	family = strings.TrimSpace(family)
	return family, strings.TrimSpace(qualifier), qualified && cell.ValidFamilyName(family)
}

// matchName returns the index of the name, or else of the only one that differs just in case, or -1.
func matchName(names []string, name string) int {
	if exact := slices.Index(names, name); exact >= 0 {
		return exact
	}
	alike := func(other string) bool { return strings.EqualFold(other, name) }
	first := slices.IndexFunc(names, alike)
	if first < 0 || slices.ContainsFunc(names[first+1:], alike) {
		return -1
	}
	return first
}

// columnNamed reads "family:qualifier", or a qualifier of the default family. Given such a family,
// a colon is part of the qualifier unless another of the table's families comes before it.
func (o *Options) columnNamed(name string) (column, error) {
	family, qualifier, qualified := cutFamily(name)
	switch {
	case qualified && (o.Family == "" || matchName(append(slices.Collect(maps.Keys(o.Known)), o.Family), family) >= 0):
		return o.resolve(column{family, qualifier})
	case o.Family == "":
		return column{}, fmt.Errorf("column %.40q names no family; write it as family:qualifier, or give one with --family", name)
	default:
		return column{o.Family, o.spell(o.Known[o.Family], name)}, nil
	}
}

func (o *Options) resolve(c column) (column, error) {
	if !cell.ValidFamilyName(c.family) {
		return column{}, badFamily(c.family)
	}
	family := o.spell(slices.Collect(maps.Keys(o.Known)), c.family)
	return column{family, o.spell(o.Known[family], c.qualifier)}, nil
}

// spell applies the option for letter case. Without one, a name is spelled as the table spells it.
func (o *Options) spell(known []string, name string) string {
	switch at := matchName(known, name); {
	case o.HeaderCase == lowerCase:
		return strings.ToLower(name)
	case o.HeaderCase == "" && at >= 0:
		return known[at]
	default:
		return name
	}
}

func (o *Options) knows(c column) bool { return slices.Contains(o.Known[c.family], c.qualifier) }
