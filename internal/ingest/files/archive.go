package files

import (
	"archive/zip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

// A member of a zip archive has the archive's path, a slash and its own name. It is unpacked
// to a temporary file, because it is read three times and may need random access.

// asArchive returns nil unless the content is a zip archive of files, rather than a workbook or other document.
func asArchive(content io.ReaderAt, size int64) *zip.Reader {
	var magic [2]byte
	_, _ = content.ReadAt(magic[:], 0) // A file too short for it is no archive.
	if string(magic[:]) != "PK" {
		return nil
	}
	archive, err := zip.NewReader(content, size)
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) { // No member is ever saved under its own name.
		return nil
	}
	isDocument := slices.ContainsFunc(archive.File, func(member *zip.File) bool {
		return slices.Contains([]string{"xl/workbook.xml", "[content_types].xml", "mimetype"}, normalize(member.Name))
	})
	if isDocument {
		return nil
	}
	return archive
}

// memberName has slashes, where some Windows programs write backslashes.
func memberName(member *zip.File) string { return strings.ReplaceAll(member.Name, `\`, "/") }

// splitMember finds the file that a path runs through, if it does.
func splitMember(path string) (archive, name string, ok bool) {
	for end := range len(path) {
		if path[end] != '/' {
			continue
		}
		if info, err := os.Stat(path[:end]); err == nil && info.Mode().IsRegular() {
			return path[:end], path[end+1:], true
		}
	}
	return "", "", false
}

func unpackMember(ctx context.Context, path, name string) (*file, error) {
	f, err := openPath(ctx, path)
	if err != nil {
		return nil, err
	}
	defer f.handle.Close()
	archive := asArchive(f.handle, f.size)
	if archive == nil {
		return nil, fmt.Errorf("%s is neither a directory nor a zip archive", path)
	}
	at := slices.IndexFunc(archive.File, func(member *zip.File) bool { return memberName(member) == name })
	if at < 0 {
		return nil, errors.New("the archive has no such member")
	}
	return unpack(ctx, archive.File[at])
}

// unpackOnly is for an archive that Expand can't list: one from a pipe, or within another.
func unpackOnly(ctx context.Context, archive *zip.Reader) (*file, error) {
	var parts []*zip.File
	for _, member := range archive.File {
		if !isIgnored(memberName(member)) && member.UncompressedSize64 > 0 {
			parts = append(parts, member)
		}
	}
	if len(parts) != 1 {
		return nil, fmt.Errorf("it is a zip archive of %d files, in a pipe or an archive; unpack it", len(parts))
	}
	return unpack(ctx, parts[0])
}

func unpack(ctx context.Context, member *zip.File) (*file, error) {
	content, err := openMember(member)
	if err != nil {
		return nil, err
	}
	f, err := spool(ctx, content)
	if err != nil {
		// After a cancellation the copy may still be reading, so the member is left open.
		return nil, fmt.Errorf("unpack it: %w", err)
	}
	_ = content.Close()
	return f, nil
}

func openMember(member *zip.File) (io.ReadCloser, error) {
	const encrypted = 1
	if member.Flags&encrypted != 0 {
		return nil, errors.New("it is protected by a password; unpack it first")
	}
	// The zip reader fails if a member is longer than it claims.
	if err := checkExpansion(int64(member.UncompressedSize64), int64(member.CompressedSize64)); err != nil {
		return nil, err
	}
	content, err := member.Open()
	if err != nil {
		return nil, fmt.Errorf("unpack it: %w", err)
	}
	return content, nil
}
