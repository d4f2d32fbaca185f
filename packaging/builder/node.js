// The Node that the packages carry.
import { createHash } from 'node:crypto';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { cached, readJson, run } from './tools.js';

export const ARCHITECTURES = {
  amd64: { deb: 'amd64', rpm: 'x86_64', node: 'x64', triplet: 'x86_64-linux-gnu' },
  arm64: { deb: 'arm64', rpm: 'aarch64', node: 'arm64', triplet: 'aarch64-linux-gnu' },
};
export const HOST = Object.values(ARCHITECTURES).find(({ node }) => node === process.arch);

/** Its `folder` has a stripped bin/node, include/ and LICENSE. */
export function fetchNode(architecture, pin = readJson('packaging/node.json')) {
  const name = `node-linux-${architecture.node}`;
  const [version, integrity] = [pin.version, pin.integrity[name]];
  const folder = cached(name, [version, integrity], (cwd) => {
    run('npm', ['pack', '--loglevel=error', '--prefer-offline', `${name}@${version}`], { cwd });
    const tarball = join(cwd, `${name}-${version}.tgz`);
    const found = `sha512-${createHash('sha512').update(readFileSync(tarball)).digest('base64')}`;
    if (found !== integrity)
      throw new Error(
        `${name} ${version} has the hash ${found}, which is not the one in packaging/node.json`,
      );
    run('tar', ['--extract', '--no-same-owner', '--strip-components=1', '--file', tarball], { cwd });
    rmSync(tarball);
    run(`${architecture.triplet}-strip`, ['--remove-section=.comment', 'bin/node'], { cwd });
  });
  return { name, version, integrity, folder };
}
