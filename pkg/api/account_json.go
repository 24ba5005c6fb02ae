package api

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
)

// object is a JSON object whose values stay as they were written.
type object map[string]json.RawMessage

// plainEntry is AccountEntry without its methods.
type plainEntry AccountEntry

// MarshalJSON writes the keys of Other beside the rest.
func (e AccountEntry) MarshalJSON() ([]byte, error) { return joinObjects(plainEntry(e), e.Other) }

// UnmarshalJSON takes a number for a string, as the catalog does, and keeps its digits as they are.
func (e *AccountEntry) UnmarshalJSON(data []byte) error {
	var entry plainEntry
	if err := json.Unmarshal(quoteScalars(data), &entry); err != nil {
		return fmt.Errorf("read an account's entry: %w", err)
	}
	if err := json.Unmarshal(data, &entry.Other); err != nil {
		return fmt.Errorf("read an account's entry: %w", err)
	}
	for field := range reflect.TypeFor[plainEntry]().Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		delete(entry.Other, key)
	}
	if len(entry.Other) == 0 {
		entry.Other = nil
	}
	*e = AccountEntry(entry)
	return nil
}

// quoteScalars turns the numbers and booleans of valid JSON into strings.
func quoteScalars(data []byte) []byte {
	var quoted []byte
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	copied := 0
	for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
		switch token.(type) {
		case json.Number, bool:
			text := fmt.Sprint(token)
			end := int(decoder.InputOffset())
			quoted = fmt.Appendf(quoted, "%s%q", data[copied:end-len(text)], text)
			copied = end
		}
	}
	return append(quoted, data[copied:]...)
}

// joinObjects writes the members of two values as one object. A nil map has none.
func joinObjects[A, B any](first A, second B) ([]byte, error) {
	head, err := json.Marshal(first)
	if err != nil {
		return nil, fmt.Errorf("write an account's entry: %w", err)
	}
	tail, err := json.Marshal(second)
	if err != nil {
		return nil, fmt.Errorf("write an account's entry: %w", err)
	}
	switch {
	case string(tail) == "null", string(tail) == "{}":
		return head, nil
	case string(head) == "{}":
		return tail, nil
	}
	return fmt.Appendf(nil, "%s,%s", head[:len(head)-1], tail[1:]), nil
}

// accountStatus is the keys that an answer has beside the entry's.
type accountStatus struct {
	Revision int             `json:"revision"`
	Preview  *AccountPreview `json:"preview,omitempty"`
	Warnings []Effect        `json:"warnings,omitempty"`
}

// MarshalJSON writes one object, as the server does.
func (a Account) MarshalJSON() ([]byte, error) {
	return joinObjects(a.Entry, accountStatus{a.Revision, a.Preview, a.Warnings})
}

// UnmarshalJSON reads what MarshalJSON writes.
func (a *Account) UnmarshalJSON(data []byte) error {
	var status accountStatus
	if err := json.Unmarshal(data, &status); err != nil {
		return fmt.Errorf("read an account: %w", err)
	}
	*a = Account{Revision: status.Revision, Preview: status.Preview, Warnings: status.Warnings}
	if err := a.Entry.UnmarshalJSON(data); err != nil {
		return err
	}
	for _, key := range []string{"revision", "preview", "warnings"} {
		delete(a.Entry.Other, key)
	}
	if len(a.Entry.Other) == 0 {
		a.Entry.Other = nil
	}
	return nil
}

// MarshalJSON writes a JSON merge patch.
func (p AccountPatch) MarshalJSON() ([]byte, error) {
	patch, err := p.Set.MarshalJSON()
	for i := 0; i < len(p.Remove) && err == nil; i++ {
		patch, err = withNull(patch, p.Remove[i])
	}
	return patch, err
}

// withNull sets a key of an object, which may be absent, to null. Dots in path lead into the objects within it.
func withNull(data []byte, path string) (_ []byte, err error) {
	members := object{}
	if len(data) > 0 && string(data) != "null" {
		if err := json.Unmarshal(data, &members); err != nil {
			return nil, fmt.Errorf("remove %q from what is not an object: %w", path, err)
		}
	}
	key, rest, nested := strings.Cut(path, ".")
	if nested {
		members[key], err = withNull(members[key], rest)
	} else {
		members[key] = json.RawMessage("null")
	}
	if err != nil {
		return nil, err
	}
	return joinObjects(members, object(nil))
}
