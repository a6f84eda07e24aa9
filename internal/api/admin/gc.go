package admin

import (
	"fmt"
	"strings"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
)

// GCText says which cells a GC rule discards, in the notation of cbt. Google's own formatter would print
// 90 seconds as a bare count of microseconds, and half a second as zero.
func GCText(rule *adminpb.GcRule) string {
	switch rule := rule.GetRule().(type) {
	case *adminpb.GcRule_MaxNumVersions:
		return fmt.Sprintf("versions() > %d", rule.MaxNumVersions)
	case *adminpb.GcRule_MaxAge:
		return "age() > " + AgeText(rule.MaxAge.AsDuration())
	case *adminpb.GcRule_Union_:
		return joinRules(rule.Union.GetRules(), " || ")
	case *adminpb.GcRule_Intersection_:
		return joinRules(rule.Intersection.GetRules(), " && ")
	default:
		return "false"
	}
}

func joinRules(rules []*adminpb.GcRule, operator string) string {
	parts := make([]string, len(rules))
	for i, rule := range rules {
		parts[i] = GCText(rule)
	}
	return "(" + strings.Join(parts, operator) + ")"
}

// Day is the largest unit of an age.
const Day = 24 * time.Hour

// AgeText writes an age in the largest unit that divides it.
func AgeText(age time.Duration) string {
	for _, unit := range []struct {
		size time.Duration
		name string
	}{{Day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}, {time.Second, "s"}, {time.Millisecond, "ms"}} {
		if age%unit.size == 0 {
			return fmt.Sprintf("%d%s", age/unit.size, unit.name)
		}
	}
	return age.String()
}
