package bigtableapi

import (
	"regexp"
	"strings"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
)

// maxBackupFilterBytes also bounds how deeply the parser recurses.
const maxBackupFilterBytes = 4 << 10

type backupPredicate func(*adminpb.Backup) bool

var (
	keywordPattern    = regexp.MustCompile(`^(?i:and|or|not)\b`)
	comparisonPattern = regexp.MustCompile(`^(\w+)\s*(<=|>=|!=|[<>=:])\s*("[^"]*"|[^\s()"]+)`)
)

// filterParser reads the filter of ListBackups. As in all of Google's APIs, OR binds tighter than AND.
//
//	all   = any { [AND] any }
//	any   = term { OR term }
//	term  = NOT term | "(" all ")" | field operator value
type filterParser struct{ rest string }

func parseBackupFilter(filter string) (backupPredicate, error) {
	if len(filter) > maxBackupFilterBytes {
		return nil, invalid("the backup filter has %d bytes; the limit is %d", len(filter), maxBackupFilterBytes)
	}
	p := &filterParser{rest: strings.TrimSpace(filter)}
	if p.rest == "" {
		return func(*adminpb.Backup) bool { return true }, nil
	}
	matches, err := p.all()
	if err == nil && p.rest != "" {
		err = p.expected("the end")
	}
	return matches, err
}

func (p *filterParser) all() (backupPredicate, error) {
	left, err := p.any()
	if err != nil || p.rest == "" || p.rest[0] == ')' {
		return left, err
	}
	p.take("and")
	right, err := p.all()
	return func(b *adminpb.Backup) bool { return left(b) && right(b) }, err
}

func (p *filterParser) any() (backupPredicate, error) {
	left, err := p.term()
	if err != nil || !p.take("or") {
		return left, err
	}
	right, err := p.any()
	return func(b *adminpb.Backup) bool { return left(b) || right(b) }, err
}

func (p *filterParser) term() (backupPredicate, error) {
	switch {
	case p.take("not"):
		negated, err := p.term()
		return func(b *adminpb.Backup) bool { return !negated(b) }, err
	case p.take("("):
		inner, err := p.all()
		if err == nil && !p.take(")") {
			err = p.expected(`")"`)
		}
		return inner, err
	}
	parts := comparisonPattern.FindStringSubmatch(p.rest)
	if parts == nil {
		return nil, p.expected("a comparison such as name:daily")
	}
	p.skip(len(parts[0]))
	return compareField(strings.ToLower(parts[1]), parts[2], parts[3])
}

// take consumes a keyword or a parenthesis, if it comes next.
func (p *filterParser) take(token string) bool {
	next := keywordPattern.FindString(p.rest)
	if next == "" && p.rest != "" {
		next = p.rest[:1]
	}
	if !strings.EqualFold(next, token) {
		return false
	}
	p.skip(len(next))
	return true
}

func (p *filterParser) skip(length int) { p.rest = strings.TrimSpace(p.rest[length:]) }

func (p *filterParser) expected(what string) error {
	return invalid("the backup filter has %.40q where it needs %s", p.rest, what)
}

var comparisons = map[string]func(value, literal string) bool{
	"<":  func(value, literal string) bool { return value < literal },
	"<=": func(value, literal string) bool { return value <= literal },
	">":  func(value, literal string) bool { return value > literal },
	">=": func(value, literal string) bool { return value >= literal },
	"=":  func(value, literal string) bool { return value == literal },
	":":  func(value, literal string) bool { return value == literal },
	"!=": func(value, literal string) bool { return value != literal },
}

func compareField(name, operator, literal string) (backupPredicate, error) {
	field, known := backupFields[name]
	if !known {
		return nil, invalid("backups cannot be filtered by %.80q", name)
	}
	holds, text := comparisons[operator], strings.ToLower(strings.Trim(literal, `"`))
	if field.parse != nil {
		value, ok := field.parse(text)
		if !ok {
			return nil, invalid("%.80q is not a value of %s", literal, name)
		}
		return func(b *adminpb.Backup) bool { return holds(field.of(b), value) }, nil
	}
	if operator == ":" && literal[0] != '"' {
		holds = strings.Contains
	}
	// A literal without a slash is an id, so it is compared with the last part of a name.
	byID := !strings.Contains(text, "/") && (operator != ":" || literal[0] == '"')
	return func(b *adminpb.Backup) bool {
		value := strings.ToLower(field.of(b))
		if byID {
			value = lastID(value)
		}
		return holds(value, text)
	}, nil
}
