package bigtableapi

import (
	"regexp"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// resource is a kind of thing that has a name.
type resource struct {
	noun string
	// collection comes between the parent's name and the id.
	collection string
	form       string
	pattern    *regexp.Regexp
}

const (
	maxIDLength = 50

	// Projects, instances and clusters need not be created, so almost anything names one.
	// A count in this pattern would compile to megabytes, so the length is checked apart.
	freeID     = `[^/\pC\s]+`
	instanceID = `projects/` + freeID + `/instances/` + freeID
	strictID   = `[_a-zA-Z0-9][-_.a-zA-Z0-9]{0,49}`
)

var (
	idPattern = regexp.MustCompile(`^` + strictID + `$`)
	tooLong   = regexp.MustCompile(`[^/]{129}`)

	projects  = resource{"project", "projects/", "projects/P", regexp.MustCompile(`^projects/` + freeID + `$`)}
	instances = resource{"instance", "/instances/", "projects/P/instances/I", regexp.MustCompile(`^` + instanceID + `$`)}
	tables    = instances.child("table", "/tables/", "T", strictID)
	profiles  = instances.child("app profile", "/appProfiles/", "A", strictID)
	clusters  = instances.child("cluster", "/clusters/", "C", freeID)
	backups   = clusters.child("backup", "/backups/", "B", strictID)
)

// wildcard stands for every instance or cluster in the parent of a listing.
const wildcard = "-"

// everyInstance is the parent of a listing that spans all projects.
const everyInstance = "projects/-/instances/-"

func (r resource) child(noun, collection, placeholder, id string) resource {
	pattern := strings.TrimSuffix(r.pattern.String(), "$") + collection + id + "$"
	return resource{noun, collection, r.form + collection + placeholder, regexp.MustCompile(pattern)}
}

func (r resource) check(name string) error {
	if !r.pattern.MatchString(name) || tooLong.MatchString(name) {
		return invalid("%s name %.300q is not of the form %s", r.noun, name, r.form)
	}
	return nil
}

// CheckBackupName refuses a resource name that no backup can have.
func CheckBackupName(name string) error { return backups.check(name) }

// name checks the parent and id of something to be created, and joins them.
func (r resource) name(parentKind resource, parent, id string) (string, error) {
	if err := parentKind.check(parent); err != nil {
		return "", err
	}
	if lastID(parent) == wildcard {
		return "", invalid("%q stands for every %s, so nothing can be created in it", wildcard, parentKind.noun)
	}
	if !idPattern.MatchString(id) {
		return "", invalid("%s id %.80q must have from 1 to %d characters and match [_a-zA-Z0-9][-_.a-zA-Z0-9]*", r.noun, id, maxIDLength)
	}
	return parent + r.collection + id, nil
}

// missing explains why a look-up of name found nothing.
func (r resource) missing(name string) error {
	if err := r.check(name); err != nil {
		return err
	}
	return status.Errorf(codes.NotFound, "%s %s does not exist", r.noun, name)
}

// instanceOf returns the instance that a valid name lies in.
func instanceOf(name string) string {
	const instanceSlashes = 3
	slashes := 0
	for i := range len(name) {
		if name[i] == '/' {
			if slashes++; slashes > instanceSlashes {
				return name[:i]
			}
		}
	}
	return name
}

func lastID(name string) string { return name[strings.LastIndexByte(name, '/')+1:] }

// listPrefix returns what the names of parent's children start with, wildcard or not.
func (r resource) listPrefix(parent string) string {
	if parent == everyInstance {
		return projects.collection
	}
	if lastID(parent) == wildcard {
		return strings.TrimSuffix(parent, wildcard)
	}
	return parent + r.collection
}
