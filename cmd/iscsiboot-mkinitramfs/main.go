// Command iscsiboot-mkinitramfs builds an initramfs in which iscsiboot is init.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/image"
	"github.com/iscsiboot/iscsiboot/internal/settings"
)

const usage = `Usage: iscsiboot-mkinitramfs [flags]

Builds an initramfs that boots from iSCSI.

  --output FILE         the image to write (default: iscsiboot-KERNEL.img, here)
  --kernel-version V    default: the running kernel, or else the only one installed
  --root DIR            where lib/modules or usr/lib/modules lies (default /)
  --modules a,b         network drivers and file systems (default: common ones);
                        dependencies and what iSCSI needs are always added
  --agent FILE          a static iscsiboot (default: beside this program, or on PATH);
                        "none" leaves it out, for appending to a u-root image
  --loader              start the kernel that lies on the disk: the agent is then
                        iscsiboot-loader
  --config FILE         settings, stored as /etc/iscsiboot.conf; only the image's
                        owner can then read it
  --ipsec               add strongSwan's charon, from --root or else from this host,
                        and the modules for ESP
  --compress METHOD     auto (default), zstd, xz, gzip or none
`

func main() { os.Exit(run(os.Args[1:], os.Stdout, os.Stderr)) }

func run(args []string, stdout, stderr io.Writer) int {
	options, output, err := parseFlags(args)
	if errors.Is(err, flag.ErrHelp) {
		fmt.Fprint(stdout, usage)
		return 0
	} else if err != nil {
		fmt.Fprintf(stderr, "iscsiboot-mkinitramfs: %v\n\n%s", err, usage)
		return 2
	}
	if err := build(options, output, stdout, stderr); err != nil {
		fmt.Fprintf(stderr, "iscsiboot-mkinitramfs: %v\n", err)
		return 1
	}
	return 0
}

func parseFlags(args []string) (o image.Options, output string, err error) {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&output, "output", "", "")
	flags.StringVar(&o.KernelVersion, "kernel-version", "", "")
	flags.StringVar(&o.Root, "root", "/", "")
	flags.StringVar(&o.Agent, "agent", "", "")
	flags.StringVar(&o.Config, "config", "", "")
	flags.StringVar(&o.Compress, "compress", "auto", "")
	flags.BoolVar(&o.IPsec, "ipsec", false, "")
	flags.BoolVar(&o.Loader, "loader", false, "")
	flags.Func("modules", "", func(list string) error {
		o.Modules = append(o.Modules, strings.Fields(strings.ReplaceAll(list, ",", " "))...)
		return nil
	})
	switch err = flags.Parse(args); {
	case err != nil:
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case !slices.Contains(image.Compressions, o.Compress):
		err = fmt.Errorf("--compress %q is none of %s", o.Compress, strings.Join(image.Compressions, ", "))
	}
	return o, output, err
}

func build(o image.Options, output string, stdout, stderr io.Writer) (err error) {
	if o.Agent == "" {
		if o.Agent, err = findAgent(o.Loader); err != nil {
			return err
		}
	}
	img, err := image.Build(o)
	if err != nil {
		return err
	}
	if output == "" {
		output = "iscsiboot-" + img.Kernel + ".img"
	}
	if err := img.WriteFile(output); err != nil {
		return fmt.Errorf("write the image %s: %w; --output chooses another place", output, err)
	}
	if o.KernelVersion == "" && o.Root == "/" && img.Kernel != img.Running {
		fmt.Fprintf(stderr, "iscsiboot-mkinitramfs: note: the running Linux %s has no modules here, so the image is for %s\n", img.Running, img.Kernel)
	}
	if len(img.NoModule) > 0 {
		fmt.Fprintf(stderr, "iscsiboot-mkinitramfs: note: Linux %s has no module %s; the image does without\n", img.Kernel, strings.Join(img.NoModule, ", "))
	}
	if o.Config != "" {
		// Only a warning, because the kernel command line may supply what the file lacks.
		if s, err := settings.Load(settings.Sources{Boot: true, File: o.Config, Cmdline: new(""), Tree: os.DevNull}); err != nil {
			fmt.Fprintf(stderr, "iscsiboot-mkinitramfs: warning: these settings alone will not boot: %v\n", err)
		} else if s.Policy.IPsec.Key != "" && !o.IPsec {
			fmt.Fprintln(stderr, "iscsiboot-mkinitramfs: warning: these settings ask for IPsec, and will not boot without --ipsec")
		} else if err := s.Policy.CheckHandOver(); err != nil && o.Loader {
			fmt.Fprintf(stderr, "iscsiboot-mkinitramfs: warning: these settings will not boot: %v\n", err)
		} else if s.Overlay.On && len(o.Modules) > 0 && !slices.Contains(o.Modules, "overlay") {
			fmt.Fprintln(stderr, "iscsiboot-mkinitramfs: warning: these settings ask for an overlay; add overlay to --modules")
		}
	}
	if len(img.NoFirmware) > 0 {
		fmt.Fprintf(stderr, "iscsiboot-mkinitramfs: note: %s has no firmware for %s; some of their cards need it\n",
			filepath.Join(o.Root, "lib/firmware"), strings.Join(img.NoFirmware, ", "))
	}
	fmt.Fprintf(stdout, "%s: Linux %s, %d modules, %.2f MiB, compression %s\n",
		output, img.Kernel, len(img.Modules), float64(len(img.Data))/(1<<20), img.Compression)
	return nil
}

func findAgent(loader bool) (string, error) {
	name := "iscsiboot"
	if loader {
		name += "-loader"
	}
	if self, err := os.Executable(); err == nil {
		if agent, err := exec.LookPath(filepath.Join(filepath.Dir(self), name)); err == nil {
			return agent, nil
		}
	}
	agent, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("there is no %s beside this program or on PATH; give --agent FILE", name)
	}
	return agent, nil
}
