package cell

import "strings"

// FamilyNameRule says what ValidFamilyName accepts, for error messages.
const FamilyNameRule = "from 1 to 64 of the characters a-z, A-Z, 0-9, '-', '_' and '.'"

const maxFamilyNameLength = 64

// ValidFamilyName reports whether Bigtable allows a column family to have the name.
func ValidFamilyName(name string) bool {
	return name != "" && len(name) <= maxFamilyNameLength && !strings.ContainsFunc(name, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '-' && r != '_' && r != '.'
	})
}
