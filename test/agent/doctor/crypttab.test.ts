import { execFileSync } from 'node:child_process';
import { chmodSync, lstatSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { Crypttab, KEY_SOCKET as SOCKET } from '../../../src/agent/boot/crypttab.js';
import { planCrypttabLine, writeCrypttabLine } from '../../../src/agent/boot/crypttab-line.js';
import { checkCrypttab } from '../../../src/agent/doctor/crypttab.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { addLuksToken, cryptsetup, imageFile, luksImage } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { fileVolume, startServerWithHolders, testNode } from '../../support/node.js';
import { scratchFolder } from '../../support/scratch.js';
import { systemdRoot } from '../../support/systemd-root.js';

const GENERATOR = '/lib/systemd/system-generators/systemd-cryptsetup-generator';

describeNeeding(['cryptsetup', 'systemctl'], 'crypttab', () => {
  const names = { SOCKET };
  let volume;
  let node;

  const fill = (text) => text.replace(/\$(\w+)/g, (_, name) => names[name]);

  function crypttabOf(text, encoding = 'utf8') {
    const path = join(scratchFolder(), 'crypttab');
    if (text !== undefined) writeFileSync(path, fill(text), encoding);
    return new Crypttab(path);
  }

  /** A systemctl whose system is in this state. */
  function systemd(state = 'offline') {
    const verbs = [];
    const run = async ({ args }) => (verbs.push(args[0]), { code: 0, stdout: `${state}\n`, stderr: '' });
    return { verbs, run };
  }

  const write = async (crypttab, run = systemd().run) =>
    writeCrypttabLine(await planCrypttabLine(crypttab, 'data', [volume]), run);

  beforeAll(async () => {
    Object.assign(names, { DISK: imageFile(), PLAIN: luksImage(), CLEVIS: luksImage() });
    volume = resolveVolume(names.DISK);
    node = await testNode(await startServerWithHolders());
    await node.enroll([volume]);
    addLuksToken(names.CLEVIS, 0, { type: 'clevis', keyslots: ['0'] });
    names.UUID = cryptsetup(['luksUUID', names.DISK]).trim();
    names.CAPITALS = names.UUID.toUpperCase();
    names.LINK = join(scratchFolder(), 'link');
    symlinkSync(names.DISK, names.LINK);
  });

  const GOOD = 'data $DISK $SOCKET luks,_netdev\n';

  it.each([
    [GOOD, []],
    ['# caf\u00e9\u00a0\r\ndata\t$LINK  $SOCKET _netdev\r\n', []],
    ['', ['warning NoLine']],
    ['data $DISK $SOCKET luks', ['warning NoNetdev']],
    ['data $DISK /run/kbm/key.socket', ['failed BadKeyFile']],
    ['data $DISK /var/run/kbm/key.sock', ['failed BadKeyFile']],
    ['data $DISK /etc/keys/absent', ['failed BadKeyFile']],
    ['data $DISK luks,_netdev', ['failed BadKeyFile']],
    ['data $DISK $PLAIN', ['failed OtherKey']],
    ['data $DISK none', ['failed OtherKey']],
    ['data $DISK $SOCKET _netdev,noauto', ['failed Noauto']],
    ['data $DISK $SOCKET _netdev,keyfile-size=16', ['failed KeyCut']],
    ['data $DISK $SOCKET _netdev,key-slot=0', ['failed KeyCut']],
    ['data $DISK none luks,initramfs,headless=no', []],
    ['data $DISK $SOCKET luks,initramfs', ['failed EarlySocket']],
    ['data $DISK $PLAIN x-initrd.attach', ['failed OtherKey']],
    ['data $DISK none initramfs,keyscript=decrypt_keyctl', ['failed EarlyOption']],
    ['data $DISK none initramfs,headless', ['failed EarlyOption']],
    ['data $DISK none initramfs,_netdev', ['failed EarlyOption']],
    ['data $DISK none initramfs,key-slot=0', ['failed EarlyOption']],
    ['data UUID=$CAPITALS $SOCKET _netdev', ['failed WrongCase']],
    [`\ufeff${GOOD}`, ['failed CrypttabEncoding']],
    ['data\u00a0$DISK $SOCKET _netdev', ['failed CrypttabEncoding']],
    [`${GOOD}data $PLAIN $PLAIN`, ['failed DuplicateName']],
    [`${GOOD}again $LINK $SOCKET _netdev`, ['failed DuplicateDevice', 'failed DuplicateDevice']],
    [`${GOOD}lost /dev/lost $SOCKET _netdev`, ['failed VolumeNotFound']],
    [`${GOOD}lost /dev/lost /run/kmb/key.sock`, ['failed BadKeyFile']],
    [`${GOOD}other $PLAIN $SOCKET _netdev`, ['failed NotEnrolled']],
    [`${GOOD}other $PLAIN none luks`, ['failed OtherPrompt']],
    [`${GOOD}other $PLAIN none noauto\nbound $CLEVIS none\nswap /dev/swap /dev/urandom swap`, []],
  ])('judges %j', async (text, expected) => {
    const findings = await checkCrypttab(crypttabOf(text), [volume], { isWholeNode: true });
    expect(findings.length).toBeGreaterThan(0);
    expect(
      findings.filter(({ state }) => state !== 'ok').map(({ state, code }) => `${state} ${code}`),
    ).toEqual(expected);
  });

  it('fails a volume with no line if kbmd will not open it either', async () => {
    expect(
      await checkCrypttab(crypttabOf(''), [volume], { isWholeNode: true, kbmdOpens: false }),
    ).toMatchObject([{ state: 'failed', code: 'NoLine' }]);
  });

  it('leaves the line of the root volume alone', async () => {
    const { path } = crypttabOf('root $DISK none luks\n');
    const lsblk = async () => ({ code: 0, stdout: '\n[SWAP]\n/\n', stderr: '' });
    expect(await write(new Crypttab(path, lsblk))).toEqual({ name: 'root', changed: false });
    expect(readFileSync(path, 'utf8')).toBe(fill('root $DISK none luks\n'));
  });

  it('neither writes nor asks for a line that the root volume lacks', async () => {
    const crypttab = new Crypttab(crypttabOf('').path, async () => ({ code: 0, stdout: '/\n', stderr: '' }));
    expect(await write(crypttab)).toMatchObject({ changed: false });
    expect(readFileSync(crypttab.path, 'utf8')).toBe('');
    expect(await checkCrypttab(crypttab, [volume], { isWholeNode: true })).toEqual([]);
  });

  it.each([
    ['[SWAP]', '254:1', '', true],
    ['[SWAP]', '0:0', '', false],
    ['/usr/local', '254:1', 'rd.luks.uuid=luks-ffffffff-0', false],
    ['/home', '0:0', 'ro rd.luks.uuid=luks-$UUID', true],
  ])(
    'knows whether %s is early, if the kernel resumes from %s and has %j',
    async (mount, resume, cmdline, isEarly) => {
      const { root, write: put } = systemdRoot();
      put('sys/power/resume', `${resume}\n`);
      put('proc/cmdline', fill(cmdline));
      const lsblk = async ({ args }) => ({
        stdout: args.includes('MAJ:MIN') ? '  8:2  \n254:1  \n' : `\n${mount}\n`,
      });
      expect(await new Crypttab('none', lsblk, join(root, 'sys'), root).early.includes(names.DISK)).toBe(
        isEarly,
      );
    },
  );

  it.each([
    ['initramfs-tools', { option: 'initramfs' }, true],
    ['initramfs-tools', { option: 'x-initrd.attach' }, false],
    ['initramfs-tools', { fstab: '/dev/mapper/data none swap sw' }, false],
    ['initramfs-tools', { cmdline: 'rd.luks.uuid=$UUID' }, false],
    ['initramfs-tools', { cmdline: 'cryptopts=target=data,source=$PLAIN,luks' }, true],
    ['initramfs-tools', { mount: '/boot' }, false],
    ['initramfs-tools', { btrfs: 'dm-0' }, true],
    ['initramfs-tools', { btrfs: 'dm-5' }, false],
    ['dracut', { option: 'initramfs' }, false],
    ['dracut', { option: 'force' }, true],
    ['dracut', { mount: '/boot' }, true],
    ['dracut', { fstab: '/dev/mapper/data none swap sw' }, true],
    ['dracut', { fstab: '/dev/mapper/data none swap noauto' }, false],
    ['dracut', { fstab: '/dev/mapper/data none swap sw', option: 'swap' }, false],
    ['dracut', { fstab: '$PLAIN /var ext4 x-initrd.mount' }, true],
    ['dracut', { fstab: '$PLAIN /var ext4 defaults\n$CLEVIS none swap sw' }, false],
  ])('knows whether %s opens a volume with %j', async (generator, facts, isEarly) => {
    const { option = 'luks', fstab = '', cmdline = '', mount = '', btrfs = 'dm-9' } = facts;
    const { root, write: put } = systemdRoot();
    put(generator === 'dracut' ? 'usr/bin/dracut' : 'usr/sbin/update-initramfs', 'mkinitramfs');
    put('etc/fstab', fill(fstab));
    put('proc/cmdline', fill(cmdline));
    put(`sys/fs/btrfs/abcd/devices/${btrfs}`, '');
    // $PLAIN stands for a device that lies on the volume.
    put('sys/block/loop0/loop/backing_file', names.PLAIN);
    put('sys/block/loop0/dev', '254:1');
    const lsblk = async ({ args: [, , column, device] }) => ({
      stdout: { 'MAJ:MIN': '254:1', UUID: 'abcd' }[column] ?? (device === '/dev/dm-0' ? '/' : mount),
    });
    const crypttab = new Crypttab('none', lsblk, join(root, 'sys'), root);
    expect(await crypttab.early.includes(names.DISK, { name: 'data', options: [option] })).toBe(isEarly);
  });

  const NEW = 'data $DISK $SOCKET luks,_netdev,nofail';

  it.each([
    [undefined, `${NEW}\n`],
    ['# caf\xe9\nswap /dev/swap /dev/urandom', `# caf\xe9\nswap /dev/swap /dev/urandom\n${NEW}\n`],
    ['# data $DISK none\r\n', `# data $DISK none\r\n${NEW}\r\n`],
    [
      '#\n  old\t$LINK\t/run/kbm/key.sok  discard # why\r\n#\n',
      '#\n  old\t$LINK\t$SOCKET  discard # why\r\n#\n',
    ],
    ['old UUID=$UUID\n', 'old UUID=$UUID $SOCKET\n'],
    ['old $DISK /etc/key key-slot=0,discard,keyfile-size=9\n', 'old $DISK $SOCKET discard\n'],
    ['old $DISK none\n', 'old $DISK $SOCKET\n'],
    ['old $DISK luks,discard\n', 'old $DISK $SOCKET luks,discard\n'],
  ])('turns %j into %j, once', async (before, after) => {
    const crypttab = crypttabOf(before, 'latin1');
    const name = after.includes('old') ? 'old' : 'data';
    expect([await write(crypttab), await write(crypttab)]).toEqual([
      { name, changed: true },
      { name, changed: false },
    ]);
    expect(readFileSync(crypttab.path, 'latin1')).toBe(fill(after));
  });

  it('writes a line that systemd reads, through a link and keeping the mode', async () => {
    const [target, units] = [crypttabOf('').path, scratchFolder()];
    chmodSync(target, 0o660);
    const crypttab = crypttabOf(undefined);
    symlinkSync(target, crypttab.path);
    const { verbs, run } = systemd('degraded');
    await write(crypttab, run);
    expect([lstatSync(crypttab.path).isSymbolicLink(), statSync(target).mode & 0o777]).toEqual([true, 0o660]);
    expect(verbs).toContain('daemon-reload');
    execFileSync(GENERATOR, [units, units, units], {
      env: { SYSTEMD_CRYPTTAB: target, SYSTEMD_PROC_CMDLINE: '' },
    });
    expect(readFileSync(join(units, 'systemd-cryptsetup@data.service'), 'utf8')).toContain(
      `attach 'data' '${names.DISK}' '${SOCKET}' 'luks,_netdev,nofail'`,
    );
  });

  it('follows a disk whose UUID a format has changed', async () => {
    const disk = luksImage();
    const crypttab = crypttabOf(`old UUID=${cryptsetup(['luksUUID', disk]).trim()} $SOCKET discard\n`);
    const plan = await planCrypttabLine(crypttab, 'old', [resolveVolume(disk)]);
    await node.enroll([plan.volume]);
    const { verbs, run } = systemd();
    await writeCrypttabLine(plan, run);
    expect(readFileSync(crypttab.path, 'utf8')).toBe(`old ${disk} ${SOCKET} discard\n`);
    expect(verbs).not.toContain('daemon-reload');
  });

  it('refuses beforehand what it could not write', async () => {
    const refusal = (crypttab, name, volumes = [volume]) =>
      planCrypttabLine(crypttab, name, volumes).then(
        () => 'accepted',
        ({ code }) => code,
      );
    for (const name of ['', 'a b', 'a/b', '#a', '-a', 'a\nb', 'a'.repeat(128)])
      expect(await refusal(crypttabOf(''), name)).toBe('Usage');
    expect(await refusal(crypttabOf(''), 'data', [volume, resolveVolume(names.PLAIN)])).toBe('Usage');
    expect(await refusal(crypttabOf(''), 'data', [fileVolume()])).toBe('Usage');
    expect(await refusal(crypttabOf('data $PLAIN'), 'data')).toBe('NameTaken');
    expect(await refusal(crypttabOf('# text\n', 'utf16le'), 'data')).toBe('CrypttabEncoding');
    expect(await refusal(new Crypttab(join(scratchFolder(), 'absent/crypttab')), 'data')).toBe(
      'FileNotFound',
    );
  });
});
