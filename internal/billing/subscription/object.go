package subscription

import "encoding/json"

// object is a JSON object whose values stay as they were written. The parser has checked it, so reading can't fail.
type object map[string]json.RawMessage

func (o object) has(key string) bool { return len(o[key]) > 0 && string(o[key]) != "null" }

// text returns a string's value, or a number as it was written.
func (o object) text(key string) string {
	var text string
	if json.Unmarshal(o[key], &text) != nil {
		return string(o[key])
	}
	return text
}

// setText removes the key if text is empty.
func (o object) setText(key, text string) {
	delete(o, key)
	if text != "" {
		o[key], _ = json.Marshal(text) // a string can't fail
	}
}

func (o object) list(key string) (items []object) {
	_ = json.Unmarshal(o[key], &items) // it fails only if the key is absent
	return items
}

// setList removes a list that has lost its last item.
func (o object) setList(key string, items []object) {
	switch {
	case len(items) > 0:
		o[key], _ = json.Marshal(items) // its values are valid JSON
	case len(o.list(key)) > 0:
		delete(o, key)
	}
}
