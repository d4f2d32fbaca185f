import { truncateSync, statfsSync, writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { checkCrypttab } from '../../../src/agent/doctor/crypttab.js';
import { MARKER } from '../../../src/agent/images/machine.js';
import { nodeVolumes } from '../../../src/cli/shared/node.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { imageFile, luksImage, PASSPHRASE } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { startServerWithHolders, testNode } from '../../support/node.js';
import { fakeSystem, KERNELS, link } from './machine.js';

const codes = (findings) => findings.map(({ code }) => code);

describeNeeding(['cryptsetup'], 'initramfs images', () => {
  let disk;
  let keyless;
  let server;

  async function updated(name) {
    const system = fakeSystem(name, disk);
    await system.update();
    return system;
  }

  beforeAll(async () => {
    server = await startServerWithHolders();
    const node = await testNode(server);
    [disk, keyless] = [luksImage(), imageFile()];
    await node.enroll([resolveVolume(disk)], { format: false, existingKey: async () => PASSPHRASE });
    await node.enroll([resolveVolume(keyless)]);
  });

  describe.each(['initramfs-tools', 'dracut'])('under %s', (name) => {
    it('puts kbm in each image once, and takes it out once', async () => {
      const system = fakeSystem(name, disk);
      const [before, rebuilt] = [system.boot(), system.images];
      expect(codes(await system.findings())).toEqual(['NoKbm', 'NoKbm']);
      expect(await system.update()).toEqual({ changed: true, rebuilt, left: [] });
      expect(await system.findings()).toMatchObject(rebuilt.map((subject) => ({ subject, state: 'ok' })));
      expect(await system.update()).toEqual({ changed: false, rebuilt: [], left: [] });
      expect(await system.update(true)).toMatchObject({ rebuilt });
      await expect(system.remove(() => Promise.reject(new Error('no')))).rejects.toThrow('no');
      expect(await system.troubles()).toEqual([]);
      expect(await system.remove()).toEqual({ changed: true, rebuilt });
      expect([system.boot(), system.machine.has(MARKER)]).toEqual([before, false]);
      expect(await system.remove()).toEqual({ changed: false, rebuilt: [] });
    });

    it.each([
      [/libusb-1.0.so.0.3/, 'libusb-1.0.so'],
      [/ etc\/libccid_Info.plist/, 'Info.plist'],
      [/ipconfig|NetworkManager|networkd/, ' or '],
      [/sbin\/cryptsetup/, 'cryptsetup'],
      [/made-with\/url/, 'current settings'],
    ])('keeps the old image if the new one lacks %s', async (leaveOut, words) => {
      const system = Object.assign(fakeSystem(name, disk), { leaveOut });
      const before = system.boot();
      await expect(system.update()).rejects.toMatchObject({
        code: 'BadImage',
        message: expect.stringContaining(words),
      });
      expect([system.boot(), system.machine.has(MARKER)]).toEqual([before, false]);
    });

    it('keeps the old image, and an older marker, if the generator stops halfway', async () => {
      const system = await updated(name);
      const before = system.boot();
      system.whileBuilding = (path) => (writeFileSync(path, 'half'), { code: 1, stderr: 'No space left' });
      await expect(system.update(true)).rejects.toThrow('No space left');
      expect([system.boot(), system.machine.has(MARKER)]).toEqual([before, true]);
    });
  });

  it.each([
    [
      'leaves out a volume',
      { warning: "cryptsetup: WARNING: target 'sda3_crypt' not found in /etc/crypttab\n" },
    ],
    ['might not open the root', { leaveOut: / cryptroot\/crypttab/ }],
  ])('refuses an image that %s', async (words, fault) => {
    await expect(Object.assign(fakeSystem('initramfs-tools', disk), fault).update()).rejects.toThrow(words);
  });

  it.each([
    ["ERROR: Couldn't resolve device \n    UUID=0b5f1c52-6d0e-4c56-9d5a-000000000001", true],
    ['ERROR: root: Source mismatch', true],
    ["ERROR: root: invalid value for 'tries' option, skipping", true],
    ['WARNING: Skipping target swap: key file is not on the root FS', true],
    ['WARNING: Skipping root target root: uses a key file', true],
    ["WARNING: Couldn't determine root device", true],
    ["ERROR: Couldn't resolve device UUID=of-a-former-swap", false],
    ['ERROR: closed: Source mismatch', false],
    ["WARNING: root: ignoring unknown option 'x-initrd.attach'", false],
  ])('knows whether a volume is lost when the hook says %j', async (message, isLost) => {
    const system = Object.assign(fakeSystem('initramfs-tools', disk), {
      rootDisk: disk,
      warning: `cryptsetup: ${message}\n`,
    });
    system.write(
      'etc/crypttab',
      `root ${disk} none luks\nusr UUID=0b5f1c52-6d0e-4c56-9d5a-000000000001 none luks\n`,
    );
    system.write('dev/mapper/root', '');
    const before = system.boot();
    expect(
      await system.update().then(
        () => 'rebuilt',
        ({ code }) => code,
      ),
    ).toBe(isLost ? 'BadImage' : 'rebuilt');
    if (isLost) expect(system.boot()).toEqual(before);
  });

  it('needs a line for the root under initramfs-tools, unless the kernel has cryptopts=', async () => {
    const system = Object.assign(fakeSystem('initramfs-tools', disk), { rootDisk: disk });
    const volumes = [resolveVolume(disk)];
    const check = () => checkCrypttab(system.crypttab, volumes, { isWholeNode: true });
    system.write('etc/crypttab', '');
    expect(await check()).toMatchObject([{ state: 'failed', code: 'NoEarlyLine' }]);
    await expect(system.update(false, volumes)).rejects.toMatchObject({ code: 'NoEarlyLine' });
    system.write('proc/cmdline', 'ro cryptopts=target=root,source=/dev/absent\n');
    system.warning = "cryptsetup: WARNING: target 'root' not found in /etc/crypttab\n";
    expect(await check()).toEqual([]);
    expect(await system.update(false, volumes)).toMatchObject({ changed: true, left: [] });
  });

  it('fails an image whose crypttab is empty, unless the kernel has cryptopts=', async () => {
    const system = await updated('initramfs-tools');
    const [image] = system.images;
    system.write(image, (await system.machine.text(image)).replace(/ 36( .* cryptroot\/crypttab)/, ' 0$1'));
    expect(await system.troubles()).toMatchObject([{ subject: image, code: 'EmptyCrypttab' }]);
    system.leaveOut = / cryptroot\/crypttab/;
    await expect(system.update()).rejects.toThrow('empty crypttab');
    system.write('proc/cmdline', 'cryptopts=source=/dev/absent\n');
    expect(await system.troubles()).toEqual([]);
  });

  it("is not made stale by a late volume's line, or by the other generator's network", async () => {
    const system = await updated('dracut');
    const lines = await system.machine.text('etc/crypttab');
    system.write('etc/crypttab', `data ${keyless} /run/kbm/key.sock luks,_netdev\n# The root\n${lines}`);
    system.write('etc/initramfs-tools/conf.d/kbm', 'IP=dhcp\n');
    expect(await system.troubles()).toEqual([]);
  });

  it('counts the enrolled early volumes among the listed ones, once the images hold kbm', async () => {
    const { machine, write, crypttab } = fakeSystem('initramfs-tools', disk);
    write('etc/crypttab', `root ${disk} none initramfs,force\nswap ${luksImage()} none initramfs,force\n`);
    vi.stubEnv('SYSTEMD_CRYPTTAB', crypttab.path);
    onTestFinished(() => vi.unstubAllEnvs());
    const names = async (...volumes) =>
      (await nodeVolumes({ volumes }, machine.path('/'))).map(({ name }) => name);
    expect(await names(keyless)).toEqual([`luks:${keyless}`]);
    write(MARKER, '');
    expect(await names(keyless)).toEqual([`luks:${keyless}`, `luks:${disk}`]);
    expect(await names(disk)).toEqual([`luks:${disk}`]);
  });

  it.each([
    ['NoEarlyVolume', ({ write }) => write('etc/crypttab', `data ${disk} none luks\n`)],
    ['EarlySocket', ({ write }) => write('etc/crypttab', `root ${disk} /run/kbm/key.sock initramfs\n`)],
    ['NoGenerator', ({ erase }) => erase('usr/sbin')],
    ['NoHook', ({ erase }) => erase('usr/share')],
    ['VirtualCard', ({ configure }) => configure({ card: 'virtual:card.json' })],
    [
      'UpdatesOff',
      ({ write }) => write('etc/initramfs-tools/update-initramfs.conf', 'update_initramfs=no\r\n'),
    ],
  ])('refuses with %s before it writes', async (code, spoil) => {
    const system = fakeSystem('initramfs-tools', disk);
    spoil(system);
    await expect(system.update()).rejects.toMatchObject({ code });
    expect([system.ran.includes('mkinitramfs'), system.machine.has(MARKER)]).toEqual([false, false]);
  });

  it('refuses if /boot cannot hold an image twice', async () => {
    const { machine, images, update } = fakeSystem('dracut', disk);
    const { run } = machine;
    const { bavail, bsize } = statfsSync(machine.path('/boot'));
    // It is sparse, and too long to be read.
    truncateSync(machine.path(images[0]), 2 * bavail * bsize);
    machine.run = (command) => (command.program === 'lsinitrd' ? { code: 0, stdout: '' } : run(command));
    await expect(update()).rejects.toMatchObject({ code: 'BootFull' });
  });

  it('tells the boot loaders that ask to be told', async () => {
    const system = fakeSystem('initramfs-tools', disk);
    system.write('etc/initramfs/post-update.d/loader', '');
    await system.update();
    expect(system.ran.filter((program) => program === 'run-parts')).toHaveLength(2);
  });

  it('keeps kbm in the images while a volume has no other key', async () => {
    const system = fakeSystem('dracut', keyless);
    await system.update();
    await expect(system.remove()).rejects.toMatchObject({ code: 'LastKey' });
    expect(await system.troubles()).toEqual([]);
  });

  it.each([
    ['the URLs', ({ configure }) => configure({ url: 'https://198.51.100.8' })],
    ['the CA', ({ configure }) => configure({ ca: server.caFile })],
    ['the settings', ({ configure }) => configure({ card: '15890263' })],
    ['kbm', ({ write }) => write('usr/lib/kbm/bin/node', 'newer')],
    ['kbm', ({ write }) => write('usr/lib/kbm/initramfs/run', 'newer')],
    [
      "the early volumes' lines in crypttab",
      ({ write }) => write('etc/crypttab', `root ${disk} none force\n`),
    ],
    ['the network settings', ({ write }) => write('etc/dracut.conf.d/a.conf', 'kernel_cmdline+=" ip=dhcp "')],
  ])('finds a change to %s, and rebuilds for it', async (what, change) => {
    const system = await updated('dracut');
    change(system);
    const stale = { code: 'StaleImage', message: `it was built before a change to ${what}` };
    expect(await system.troubles()).toMatchObject([stale, stale]);
    expect(await system.update()).toMatchObject({ changed: true, left: [] });
  });

  it('rebuilds only the image that is damaged', async () => {
    const system = await updated('dracut');
    system.write(system.images[1], 'damaged');
    expect(await system.troubles()).toMatchObject([{ subject: system.images[1], state: 'failed' }]);
    expect((await system.update()).rebuilt).toEqual([system.images[1]]);
  });

  it.each([
    [['failed NoImage'], ({ erase, images }) => erase(images[0])],
    [['warning NoImage'], ({ erase, images }) => erase(images[1])],
    [['unchecked ImageElsewhere'], ({ erase }) => erase('boot')],
    [['unchecked ImageElsewhere'], ({ write }) => write('efi/EFI/Linux/a.efi', '')],
    [['failed NoMarker'], ({ erase }) => erase(MARKER)],
    [[], ({ write }) => write(`boot/initramfs-${KERNELS[0]}kdump.img`, 'damaged')],
  ])('finds %j around the images', async (expected, change) => {
    const system = await updated('dracut');
    change(system);
    expect((await system.troubles()).map(({ state, code }) => `${state} ${code}`)).toEqual(expected);
  });

  it('finds a missing driver, unless the kernel has it built in', async () => {
    const system = Object.assign(fakeSystem('initramfs-tools', disk), { leaveOut: /xhci-pci/ });
    system.addCard('eth0', 'mlx5_core');
    system.write(
      `lib/modules/${KERNELS[1]}/modules.builtin`,
      'kernel/a/xhci-pci.ko\nkernel/b/mlx5_core.ko\n',
    );
    expect((await system.update()).left).toMatchObject(
      ['xhci_pci', 'mlx5_core'].map((driver) => ({
        subject: system.images[0],
        code: 'NoDriver',
        fix: expect.stringContaining(`${driver} to /etc/initramfs-tools/modules`),
      })),
    );
  });

  it('finds an early volume that will prompt, and reads no image for it or for a late one', async () => {
    const system = fakeSystem('dracut', luksImage());
    expect(codes(await system.findings())).toEqual(['NotEnrolled']);
    system.write('etc/crypttab', `data ${disk} /run/kbm/key.sock _netdev\n`);
    expect(await system.findings()).toEqual([]);
    expect(new Set(system.ran)).toEqual(new Set(['lsblk']));
  });

  const STATIC = [link('eth0', {}, {})];
  const IPV6 = [link('eth0', {}, { local: '2001:db8::5', prefixlen: 64 })];
  const STACKED = [
    link('eth0', { master: 'bond0' }),
    link('bond0', { linkinfo: { info_kind: 'bond', info_data: { mode: '802.3ad' } } }),
    link('bond0.10', { link: 'bond0', master: 'br0', linkinfo: { info_kind: 'vlan' } }),
    link('tap0', { master: 'br0', linkinfo: { info_kind: 'tun' } }),
    link('br0', { linkinfo: { info_kind: 'bridge' } }, { dynamic: true }),
  ];

  it.each([
    ['initramfs-tools', STATIC, 'IP=192.0.2.5::192.0.2.1:255.255.255.192::eth0:none'],
    ['initramfs-tools', STACKED, 'IP=:::::eth0:dhcp'],
    ['dracut', STATIC, 'kernel_cmdline+=" ip=192.0.2.5::192.0.2.1:255.255.255.192::eth0:none "'],
    ['dracut', IPV6, 'kernel_cmdline+=" ip=[2001:db8::5]::[fe80::1]:64::eth0:none "'],
    [
      'dracut',
      STACKED,
      'kernel_cmdline+=" bond=bond0:eth0:mode=802.3ad vlan=bond0.10:bond0 bridge=br0:bond0.10 ip=br0:dhcp "',
    ],
  ])('gives %s the line for a network that DHCP may not serve, case %#', async (name, links, line) => {
    const system = Object.assign(fakeSystem(name, disk), { links }, links === IPV6 && { gateway: 'fe80::1' });
    const { left } = await system.update();
    expect(left).toMatchObject([
      { code: 'NoIpSetting', fix: expect.stringContaining(`the line ${line} in /etc/`) },
    ]);
    system.write(/ in (\/etc\/\S+)\./.exec(left[0].fix)[1], `\ufeff${line}\r\n`);
    expect(await system.update()).toMatchObject({ changed: true, left: [] });
  });

  it.each([
    ['ip=dhcp', '', []],
    ['ip=off', '', ['NetworkOff']],
    ['ip=192.0.2.5:::255.255.255.0::eth0:none', '', ['NoNameServer']],
    ['ip=192.0.2.5:::255.255.255.0::eth0:none', '198.51.100.7 kbm.localdomain.invalid', []],
    ['ip=192.0.2.5:::255.255.255.0::eth0:none:192.0.2.1', '', []],
    ['ip=[2001:db8::5]:::64::eth0:none nameserver=2001:db8::1', '', []],
    ['quiet', '', ['NetworkUnknown']],
  ])('judges %s for a server with a name, and the hosts %j', async (cmdline, hosts, expected) => {
    const system = Object.assign(fakeSystem('dracut', disk), { links: [] });
    system.configure({ url: 'kbm.localdomain.invalid' });
    system.write('proc/cmdline', `ro ${cmdline}\n`);
    system.write('etc/hosts', hosts);
    expect(codes((await system.update()).left)).toEqual(expected);
  });
});
