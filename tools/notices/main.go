// Command notices prints the licences of everything that is linked into a Go program:
//
//	notices [-goos OS] [-goarch ARCH] DIRECTORY
//
// It looks in each linked package's folder and in those above it, since a module may hold code under other licences
// than its own. It fails if a module has none.
package main

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
)

// preface covers what no module's licence file does.
//
//go:embed preface.txt
var preface string

var licenceName = regexp.MustCompile(`(?i)^((un)?licen[cs]e|copying|copyright|notice|patents)([-_.].*)?$`)

// extraFiles are licences with other names, by the package that needs them and relative to its folder.
var extraFiles = map[string]string{
	"golang.org/x/image/font/gofont/gobold":    "../ttfs/README",
	"golang.org/x/image/font/gofont/goregular": "../ttfs/README",
}

// listedPackage is a part of what go list prints.
type listedPackage struct {
	ImportPath, Dir, Root string
	Standard              bool
	Module                struct {
		Path, Version, Dir string
		Main               bool
	}
}

// component is a module or the standard library, with its licence files relative to dir.
type component struct {
	dir   string
	files map[string]bool
}

func main() {
	goos := flag.String("goos", runtime.GOOS, "the program's operating system")
	goarch := flag.String("goarch", runtime.GOARCH, "the program's architecture")
	flag.Parse()
	if err := run(flag.Arg(0), *goos, *goarch); err != nil {
		fmt.Fprintln(os.Stderr, "notices:", err)
		os.Exit(1)
	}
}

func run(dir, goos, goarch string) error {
	packages, err := listPackages(dir, goos, goarch)
	if err != nil {
		return fmt.Errorf("list the packages of %s: %w", dir, err)
	}
	components, err := findLicences(packages)
	if err != nil {
		return fmt.Errorf("find the licences: %w", err)
	}
	notices := bytes.NewBufferString(preface)
	for _, name := range slices.Sorted(maps.Keys(components)) {
		c := components[name]
		if len(c.files) == 0 {
			return errors.New(name + " has no licence file")
		}
		for _, file := range slices.Sorted(maps.Keys(c.files)) {
			text, err := os.ReadFile(filepath.Join(c.dir, file))
			if err != nil {
				return err
			}
			fmt.Fprintf(notices, "\n%s\n%s: %s\n%[1]s\n\n%[4]s\n", strings.Repeat("=", 80), name, file, text)
		}
	}
	_, err = notices.WriteTo(os.Stdout)
	return err
}

func listPackages(dir, goos, goarch string) ([]listedPackage, error) {
	command := exec.CommandContext(context.Background(), "go", "list", "-deps",
		"-json=ImportPath,Dir,Root,Standard,Module")
	command.Dir = dir
	command.Env = append(os.Environ(), "GOOS="+goos, "GOARCH="+goarch)
	command.Stderr = os.Stderr
	output, err := command.Output()
	if err != nil {
		return nil, err
	}
	var packages []listedPackage
	for decoder := json.NewDecoder(bytes.NewReader(output)); decoder.More(); {
		var p listedPackage
		if err := decoder.Decode(&p); err != nil {
			return nil, err
		}
		packages = append(packages, p)
	}
	return packages, nil
}

// findLicences groups packages into components, by name.
func findLicences(packages []listedPackage) (map[string]component, error) {
	components := map[string]component{}
	for _, p := range packages {
		if p.Module.Main {
			continue
		}
		name, root := p.Module.Path+" "+p.Module.Version, p.Module.Dir
		if p.Standard {
			name, root = "The Go standard library", p.Root
		}
		if components[name].files == nil {
			components[name] = component{dir: root, files: map[string]bool{}}
		}
		if err := components[name].addFilesOf(p); err != nil {
			return nil, fmt.Errorf("%s: %w", p.ImportPath, err)
		}
	}
	return components, nil
}

func (c component) addFilesOf(p listedPackage) error {
	folder, err := filepath.Rel(c.dir, p.Dir)
	if err != nil {
		return err
	}
	if extra := extraFiles[p.ImportPath]; extra != "" {
		c.files[filepath.Join(folder, extra)] = true
	}
	for ; ; folder = filepath.Dir(folder) {
		entries, err := os.ReadDir(filepath.Join(c.dir, folder))
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if !entry.IsDir() && licenceName.MatchString(entry.Name()) && filepath.Ext(entry.Name()) != ".go" {
				c.files[filepath.Join(folder, entry.Name())] = true
			}
		}
		if folder == "." {
			return nil
		}
	}
}
