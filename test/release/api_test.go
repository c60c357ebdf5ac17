package release

import (
	"fmt"
	"go/types"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"
)

const module = "github.com/iscsiboot/iscsiboot/"

func TestExportedAPIStays(t *testing.T) {
	all, err := packages.Load(&packages.Config{Mode: packages.NeedName}, module+"...")
	if err != nil {
		t.Fatal(err)
	}
	var public []string
	for _, p := range all {
		if path := strings.TrimPrefix(p.PkgPath, module); p.Name != "main" && !strings.HasPrefix(path, "internal/") && !strings.HasPrefix(path, "test") {
			public = append(public, p.PkgPath)
		}
	}
	loaded, err := packages.Load(&packages.Config{Mode: packages.NeedTypes}, public...)
	if err != nil || packages.PrintErrors(loaded) > 0 {
		t.Fatalf("loading %s: %v", public, err)
	}
	var api []string
	for _, p := range loaded {
		for _, name := range p.Types.Scope().Names() {
			if object := p.Types.Scope().Lookup(name); object.Exported() {
				api = append(api, describe(p.Types.Name()+"."+name, object)...)
			}
		}
	}
	keeps(t, "api.txt", api)
}

// describe has a line for each thing that another program could rely on.
func describe(name string, object types.Object) (lines []string) {
	typ := object.Type()
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s %s = %v", name, spell(typ), object.Val())}
	case *types.Var, *types.Func:
		return []string{name + " " + spell(typ)}
	}
	if fields, ok := typ.Underlying().(*types.Struct); ok {
		for i := range fields.NumFields() {
			if f := fields.Field(i); f.Exported() {
				lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s.%s %s %s", name, f.Name(), spell(f.Type()), fields.Tag(i))))
			}
		}
	} else {
		lines = append(lines, fmt.Sprintf("type %s %s", name, spell(typ.Underlying())))
	}
	if types.Comparable(typ) {
		lines = append(lines, name+" is comparable")
	}
	for _, receiver := range []types.Type{typ, types.NewPointer(typ)} {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				lines = append(lines, fmt.Sprintf("(%s).%s %s", spell(receiver), method.Obj().Name(), spell(method.Type())))
			}
		}
	}
	return lines
}

// spell leaves out the names of parameters, which may change.
func spell(typ types.Type) string {
	f, ok := typ.(*types.Signature)
	if !ok {
		return types.TypeString(typ, (*types.Package).Name)
	}
	list := func(tuple *types.Tuple) string {
		var spelled []string
		for v := range tuple.Variables() {
			spelled = append(spelled, spell(v.Type()))
		}
		return strings.Join(spelled, ", ")
	}
	if f.Variadic() {
		return fmt.Sprintf("func(%s...) (%s)", list(f.Params()), list(f.Results()))
	}
	return fmt.Sprintf("func(%s) (%s)", list(f.Params()), list(f.Results()))
}
