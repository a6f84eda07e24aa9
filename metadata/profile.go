package metadata

import "iter"

// Profile is an app profile: how one application's requests are treated.
type Profile struct {
	// Name is the whole resource name: projects/P/instances/I/appProfiles/A.
	Name string `cbor:"1,keyasint"`
	// Version is the revision of the last change.
	Version Revision `cbor:"2,keyasint"`
	// Settings is a google.bigtable.admin.v2.AppProfile in wire form. The fields below repeat the
	// parts of it that every request consults.
	Settings []byte `cbor:"3,keyasint,omitempty"`
	// DataBoost profiles read from scan servers, and may not write.
	DataBoost bool `cbor:"4,keyasint,omitempty"`
	// Transactional profiles may make conditional writes.
	Transactional bool `cbor:"5,keyasint,omitempty"`
	// Cluster is where single-cluster routing points.
	Cluster string `cbor:"6,keyasint,omitempty"`
}

func (p *Profile) key() string { return p.Name }

// Profile looks an app profile up by its whole resource name.
func (s *State) Profile(name string) *Profile { return s.profiles.get(name) }

// Profiles yields the app profiles whose names start with prefix, in order of name.
func (s *State) Profiles(prefix string) iter.Seq[*Profile] {
	return withPrefix(s.profiles.tree, prefix)
}

// PutProfile creates an app profile if its Version is zero, and otherwise replaces that version.
type PutProfile struct {
	Profile Profile `cbor:"1,keyasint"`
}

func (c *PutProfile) decide(t *txn) error {
	profile := c.Profile
	switch current := t.state.Profile(profile.Name); {
	case current != nil && profile.Version == 0:
		return refuse(ErrExists, "app profile %s already exists", profile.Name)
	case current == nil && profile.Version != 0:
		return refuse(ErrNotFound, "app profile %s does not exist", profile.Name)
	case current != nil && current.Version != profile.Version:
		return refuse(ErrConflict, "app profile %s has changed", profile.Name)
	}
	profile.Version = t.revision()
	t.change.Profiles.put(&profile)
	return nil
}

// DeleteProfile removes an app profile.
type DeleteProfile struct {
	Name string `cbor:"1,keyasint"`
}

func (c *DeleteProfile) decide(t *txn) error {
	if t.state.Profile(c.Name) == nil {
		return refuse(ErrNotFound, "app profile %s does not exist", c.Name)
	}
	t.change.Profiles.delete(c.Name)
	return nil
}
