package spool

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"
)

func open(t *testing.T, dir string) *Spool {
	t.Helper()
	s, err := Open(dir, 3*blockBytes)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func add(s *Spool, text string, second int64) error {
	return s.Add([]Message{{"subject", []byte(text)}}, time.Unix(second, 0))
}

func drain(t *testing.T, s *Spool, refuse string) (sent string) {
	t.Helper()
	refused := errors.New("refused")
	err := s.Drain(t.Context(), func(messages []Message) error {
		if string(messages[0].Batch) == refuse {
			return refused
		}
		sent += string(messages[0].Batch)
		return nil
	}, func(error) { sent += "?" })
	if err != nil && !errors.Is(err, refused) {
		t.Fatal(err)
	}
	return sent
}

func TestOrderAndBoundOutlastARestartAndAClockThatGoesBack(t *testing.T) {
	dir := t.TempDir()
	err := errors.Join(add(open(t, dir), "a", 30), add(open(t, dir), "b", 20), add(open(t, dir), "c", 10))
	if err != nil {
		t.Fatal(err)
	}
	s := open(t, dir)
	if err := add(s, "d", 40); !errors.Is(err, ErrFull) {
		t.Errorf("a fourth push gave %v", err)
	}
	if sent := drain(t, s, "b"); sent != "a" {
		t.Errorf("sent %q past a refusal", sent)
	}
	if err := add(s, "e", 50); err != nil {
		t.Fatal(err)
	}
	if sent := drain(t, s, ""); sent != "bce" || s.Bytes() != 0 {
		t.Errorf("sent %q, leaving %d bytes", sent, s.Bytes())
	}
}

func TestADamagedPushStopsNoOther(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	err := errors.Join(os.WriteFile(filepath.Join(dir, "0-x"+suffix), []byte("cut short"), 0o600), add(s, "a", 1))
	if err != nil {
		t.Fatal(err)
	}
	if sent := drain(t, s, "") + drain(t, s, ""); sent != "?a" {
		t.Errorf("sent %q", sent)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("subject", encode([]Message{{"a", []byte("b")}}))
	f.Fuzz(func(t *testing.T, subject string, data []byte) {
		decode(data)
		want := []Message{{subject, append([]byte{1}, data...)}}
		if got, whole := decode(encode(want)); !whole || !reflect.DeepEqual(got, want) {
			t.Errorf("%v came back as %v", want, got)
		}
	})
}
