//go:build !unix

package datadir

// Foreign is false where new files take their directory's permissions.
func Foreign(string) bool { return false }
