package clientgen

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
)

const module = "github.com/headroom-metering/headroom/"

// sources reads what reflection can't tell of a type.
type sources struct {
	root     string
	packages map[string]*source
	problems []error
}

// source is what one package's files say.
type source struct {
	// comments are by TYPE or TYPE.FIELD, each on one line.
	comments map[string]string
	// constants has the values of each string type.
	constants map[string][]string
}

func newSources(root string) *sources { return &sources{root: root, packages: map[string]*source{}} }

// of returns the source of the package that declares a type.
func (s *sources) of(t reflect.Type) *source {
	if known := s.packages[t.PkgPath()]; known != nil {
		return known
	}
	found := &source{comments: map[string]string{}, constants: map[string][]string{}}
	s.packages[t.PkgPath()] = found
	// Glob fails only for a malformed pattern.
	paths, _ := filepath.Glob(filepath.Join(s.root, strings.TrimPrefix(t.PkgPath(), module), "*.go"))
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ParseComments|parser.SkipObjectResolution)
		if err != nil {
			s.problems = append(s.problems, fmt.Errorf("read the comments: %w", err))
			continue
		}
		for _, declaration := range file.Decls {
			if group, ok := declaration.(*ast.GenDecl); ok {
				found.add(group)
			}
		}
	}
	return found
}

func (s *source) add(group *ast.GenDecl) {
	for _, spec := range group.Specs {
		switch spec := spec.(type) {
		case *ast.TypeSpec:
			s.comments[spec.Name.Name] = oneLine(group.Doc)
			s.addFields(spec)
		case *ast.ValueSpec:
			s.addConstant(spec)
		}
	}
}

func (s *source) addFields(spec *ast.TypeSpec) {
	structure, ok := spec.Type.(*ast.StructType)
	if !ok {
		return
	}
	for _, field := range structure.Fields.List {
		for _, name := range field.Names {
			s.comments[spec.Name.Name+"."+name.Name] = oneLine(field.Doc)
		}
	}
}

func (s *source) addConstant(spec *ast.ValueSpec) {
	kind, typed := spec.Type.(*ast.Ident)
	if !typed || len(spec.Values) != 1 {
		return
	}
	literal, ok := spec.Values[0].(*ast.BasicLit)
	if !ok {
		return
	}
	if value, err := strconv.Unquote(literal.Value); err == nil && value != "" {
		s.constants[kind.Name] = append(s.constants[kind.Name], value)
	}
}

func oneLine(comments *ast.CommentGroup) string {
	return strings.Join(strings.Fields(comments.Text()), " ")
}
