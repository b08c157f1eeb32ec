// Package apilist lists a module's exported API as text, one fact a line. A
// program that was written against one listing compiles against any other that
// has all of its lines.
//
// Its test holds this module against the files in the folder api.
package apilist

import (
	"bytes"
	"context"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// Module returns the sorted listing of the module in dir, without its commands
// and internal packages.
func Module(ctx context.Context, dir string) ([]string, error) {
	const format = "{{.ImportPath}}\t{{.Export}}\t{{if not .DepOnly}}{{.Name}}{{end}}"
	list := exec.CommandContext(ctx, "go", "list", "-deps", "-export", "-f", format, "./...")
	list.Dir = dir
	var stderr bytes.Buffer
	list.Stderr = &stderr
	out, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w\n%s", err, &stderr)
	}

	compiled := map[string]string{} // the compiler's description of each package
	var public []string
	for line := range strings.Lines(string(out)) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		path, name := fields[0], fields[2]
		compiled[path] = fields[1]
		if name != "" && name != "main" && !strings.Contains(path+"/", "/internal/") {
			public = append(public, path)
		}
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(compiled[path])
	})
	var lines []string
	for _, path := range public {
		pkg, err := packages.Import(path)
		if err != nil {
			return nil, err
		}
		lines = append(lines, Package(pkg)...)
	}
	slices.Sort(lines)
	return lines, nil
}

// Package returns the listing of one package.
func Package(pkg *types.Package) []string {
	l := listing{pkg: pkg}
	for _, name := range pkg.Scope().Names() {
		if token.IsExported(name) {
			l.object(pkg.Scope().Lookup(name))
		}
	}
	return l.lines
}

type listing struct {
	pkg   *types.Package
	lines []string
}

func (l *listing) add(name, fact string) {
	// The first three parts of the path are the module's.
	parts := strings.Split(l.pkg.Path(), "/")
	prefix := strings.Join(parts[min(3, len(parts)-1):], "/")
	l.lines = append(l.lines, prefix+"."+name+" "+fact)
}

func (l *listing) text(t types.Type) string {
	return types.TypeString(unnamed(t), func(other *types.Package) string {
		if other == l.pkg {
			return ""
		}
		return other.Name()
	})
}

// unnamed takes the names off a function's parameters and results, as no caller
// depends on them. A generic function keeps them, since it cannot be rebuilt.
func unnamed(t types.Type) types.Type {
	signature, ok := t.(*types.Signature)
	if !ok || signature.TypeParams().Len() > 0 {
		return t
	}
	strip := func(tuple *types.Tuple) *types.Tuple {
		var list []*types.Var
		for v := range tuple.Variables() {
			list = append(list, types.NewParam(token.NoPos, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(list...)
	}
	return types.NewSignatureType(nil, nil, nil, strip(signature.Params()), strip(signature.Results()), signature.Variadic())
}

func (l *listing) object(object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		l.add(object.Name(), "const "+l.text(object.Type())+" = "+object.Val().ExactString())
	case *types.Var:
		l.add(object.Name(), "var "+l.text(object.Type()))
	case *types.Func:
		l.add(object.Name(), l.text(object.Type()))
	case *types.TypeName:
		if object.IsAlias() {
			l.add(object.Name(), "= "+l.text(types.Unalias(object.Type())))
		} else {
			l.namedType(object.Name(), object.Type())
		}
	}
}

func (l *listing) namedType(name string, t types.Type) {
	switch underlying := t.Underlying().(type) {
	case *types.Interface:
		// One line names all the methods, so that a new one changes it.
		var methods []string
		for method := range underlying.Methods() {
			methods = append(methods, method.Name())
		}
		l.add(name, "interface { "+strings.Join(methods, ", ")+" }")
		l.methods(name, t, nil)
		return
	case *types.Struct:
		l.add(name, "struct")
		if types.Comparable(t) {
			l.add(name, "is comparable")
		}
		l.fields(name, underlying)
	default:
		l.add(name, "type "+l.text(underlying))
	}
	l.methods(name, types.NewPointer(t), types.NewMethodSet(t))
}

func (l *listing) fields(name string, s *types.Struct) {
	for i := range s.NumFields() {
		field := s.Field(i)
		if !field.Exported() {
			continue
		}
		kind := "field "
		if field.Embedded() {
			kind = "embedded "
		}
		l.add(name+"."+field.Name(), strings.TrimSpace(kind+l.text(field.Type())+" "+s.Tag(i)))
	}
}

// methods lists the methods of t, and marks those that the type's values lack.
func (l *listing) methods(name string, t types.Type, ofValues *types.MethodSet) {
	for selection := range types.NewMethodSet(t).Methods() {
		method := selection.Obj()
		if !method.Exported() {
			continue
		}
		kind := "method "
		if ofValues != nil && ofValues.Lookup(method.Pkg(), method.Name()) == nil {
			kind = "pointer method "
		}
		l.add(name+"."+method.Name(), kind+l.text(method.Type()))
	}
}
