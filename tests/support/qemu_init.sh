#!/bin/busybox sh
# The first process of a guest; see qemu.py. If it fails, the kernel panics and QEMU exits.
set -e
/bin/busybox --install -s /bin
. /environment
mkdir -p /dev /proc /sys /run /host /sbin
mount -t devtmpfs none /dev
mount -t proc none /proc
mount -t sysfs none /sys
mount -t tmpfs none /run
for module in /modules/*; do insmod "$module"; done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000,cache=loose host /host
for folder in dev proc sys run; do mount --bind /$folder /host/$folder; done
ln -s /proc/self/fd /dev/fd

# The kernel runs this when it needs a module, as for `ip link add type vlan`.
printf '#!/bin/sh\n. /environment\nexec chroot /host /usr/bin/env modprobe "$@"\n' >/sbin/modprobe
chmod +x /sbin/modprobe
for device in /sys/bus/pci/devices/*; do
    read -r class <"$device/class"
    [ "$class" != 0x020000 ] || cat "$device/modalias" # an Ethernet controller
done | sort -u | xargs -r /sbin/modprobe -a
nameif -c /mactab
for name in lo $(cut -d ' ' -f 1 /mactab); do ip link set dev "$name" up; done

# A request is a script in one line of base64. The reply is its status and its output.
until [ -e /dev/vport*p1 ]; do sleep 0.1; done
exec 3<>"$(echo /dev/vport*p1)"
while read -r request <&3; do
    status=0
    echo "$request" | base64 -d >/script
    sh -e /script </dev/null >/output 2>&1 3<&- || status=$?
    echo "$status $(base64 -w 0 /output)" >&3
done
