package usage

import "strings"

// The attributes that say which bill a row of a cloud's export belongs to.
const (
	BillingAccountAttribute = "billing_account"
	// BillingPeriodAttribute is a month, such as 2026-03. Format 1 did not store it.
	BillingPeriodAttribute = "billing_period"
)

// An amount that has no id in its file gets DIGEST.ROW.HASH, where the digest is of the file's content.
const (
	// FileIDPattern matches such an id.
	FileIDPattern = `^[A-Za-z0-9_-]{16}\.[0-9a-z]+\.[A-Za-z0-9_-]{11}$`
	// FileDigestLength is the length of its first part.
	FileDigestLength = 16
	fileHashLength   = 11
)

// FileRow returns the digest of the file that gave a record its id, and the row. They are empty for any other id.
func (r *Record) FileRow() (digest, row string) {
	digest, rest, _ := strings.Cut(r.ID, ".")
	row, hash, _ := strings.Cut(rest, ".")
	if len(digest) != FileDigestLength || row == "" || len(hash) != fileHashLength {
		return "", ""
	}
	return digest, row
}

// Field returns a field or an attribute by the name that a catalog's where uses. One that is missing is empty.
func (r *Record) Field(name string) string {
	switch name {
	case "cloud":
		return r.Cloud
	case "user":
		return r.User
	case "instance":
		return r.Instance
	case "source":
		return r.Source
	case "work":
		return r.Work
	case "id":
		return r.ID
	}
	for _, attribute := range r.Attributes {
		if attribute.Name == name {
			return attribute.Value
		}
	}
	return ""
}
