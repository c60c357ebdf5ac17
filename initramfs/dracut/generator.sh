#!/bin/sh
exec /sbin/iscsiboot hook dracut-generator "$2"
