package rootpath_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

func ExampleParse() {
	path, err := rootpath.Parse("iscsi:[2001:db8::1]:::10:iqn.2026-01.com.example:root")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(path.Portal, path.Target)
	fmt.Println("LUN", path.LUN.Linux()) // the field is hexadecimal
	// Output:
	// [2001:db8::1]:3260 iqn.2026-01.com.example:root
	// LUN 16
}

func ExampleSyntaxError() {
	_, err := rootpath.Parse("iscsi:192.0.2.1::99999::iqn.2026-01.com.example:root")
	if syntax, ok := errors.AsType[*rootpath.SyntaxError](err); ok {
		fmt.Println(syntax.Field, syntax.Value)
	}
	// Output: port 99999
}
