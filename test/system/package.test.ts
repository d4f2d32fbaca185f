import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { expect, it } from 'vitest';
import { describeNeeding, ROOT } from '../support/needs.js';
import { succeed } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const filesIn = (folder) => readdirSync(join(ROOT, folder)).map((name) => `${folder}/${name}`);

describeNeeding(['npm'], 'the package', () => {
  it('holds what an installation needs, and no source, test or compiled addon', async () => {
    // A copy without scripts, because packing would rebuild what other tests are running.
    const copy = scratchFolder();
    const filter = (path) => !['node_modules', '.git', 'build'].includes(relative(ROOT, path));
    cpSync(ROOT, copy, { recursive: true, filter });
    writeFileSync(join(copy, 'package.json'), JSON.stringify({ ...manifest, scripts: {} }));
    const { stdout } = await succeed('npm', ['pack', '--dry-run', '--json', '--offline'], { cwd: copy });
    const packed = JSON.parse(stdout)[0].files.map(({ path }) => path);

    expect(Object.keys(manifest.bin)).toHaveLength(5);
    const needed = [
      ...Object.values(manifest.bin),
      manifest.exports['.'].default.slice('./'.length),
      ...['binding.gyp', 'build.js', 'shims.c'].map((name) => `native-shims/${name}`),
      ...filesIn('systemd'),
      ...filesIn('smf'),
      ...filesIn('nginx'),
      ...filesIn('prometheus'),
      'dist/piv/pcsc-helper.js',
      'docs/guides/install.md',
      'LICENSE',
    ];
    expect(needed.filter((path) => !packed.includes(path))).toEqual([]);
    const unwanted = /^(src|test|scripts|native-shims\/build)\//;
    expect(packed.filter((path) => unwanted.test(path) && !needed.includes(path))).toEqual([]);
  });
});

describeNeeding(['xmllint'], 'the SMF manifests', () => {
  it.each(['kbmd', 'kbmapi'])(
    'start %s with a flag that it has, set by a property that is there',
    async (name) => {
      const query = async (path) =>
        (
          await succeed('xmllint', ['--nonet', '--xpath', `string(${path})`, join(ROOT, `smf/${name}.xml`)])
        ).stdout.trim();
      const [program, ...args] = (await query('//exec_method[@name="start"]/@exec')).split(' ');
      const [, group, property] = /^%\{(\w+)\/(\w+)\}$/.exec(args.pop());
      expect(program).toBe(name);
      expect(await query(`//property_group[@name="${group}"]/propval[@name="${property}"]/@value`)).toMatch(
        /^\//,
      );
      const flag = args.pop();
      expect((await succeed(program, [...args, '--help'])).stdout).toContain(` ${flag} `);
    },
  );
});
