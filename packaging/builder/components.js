// What a package holds that others wrote: their licences, and a list in CycloneDX for vulnerability scanners.
import { licenceNotice, moduleOf } from '../../scripts/lib/compile.js';
import { modulesInAddon } from './addons.js';
import { fetchNode, HOST } from './node.js';
import { readJson, readText, run } from './tools.js';

/** These entries of process.versions number an interface or a standard. */
const NOT_LIBRARIES = ['node', 'modules', 'napi', 'unicode'];

const hashOf = (integrity) => ({
  alg: 'SHA-512',
  content: Buffer.from(integrity.replace('sha512-', ''), 'base64').toString('hex'),
});
const library = (name, version) => ({ type: 'library', name, version });

export const modulesIn = (code) =>
  [
    ...new Set(
      code.flatMap(({ path, sources }) => [
        ...sources.flatMap((source) => moduleOf(source) ?? []),
        ...modulesInAddon(path),
      ]),
    ),
  ].sort();

function moduleComponent(folder, lock) {
  const { name, version } = readJson(`${folder}/package.json`);
  const { version: locked, integrity, license } = lock.packages[folder];
  if (version !== locked) throw new Error(`${folder} is not the version in package-lock.json: run npm ci`);
  const sqlite = name === 'better-sqlite3' && readText(`${folder}/deps/sqlite3/sqlite3.h`);
  return {
    ...library(name, version),
    purl: `pkg:npm/${name.replace('@', '%40')}@${version}`,
    ...(integrity && { hashes: [hashOf(integrity)] }),
    ...(license && { licenses: [{ expression: license }] }),
    ...(sqlite && { components: [library('sqlite', /#define SQLITE_VERSION +"(.*)"/.exec(sqlite)[1])] }),
  };
}

function nodeComponent({ name, version, integrity }) {
  const versions = run(`${fetchNode(HOST).folder}/bin/node`, ['--print', 'JSON.stringify(process.versions)']);
  return {
    type: 'platform',
    name: 'node',
    version,
    cpe: `cpe:2.3:a:nodejs:node.js:${version}:*:*:*:*:*:*:*`,
    purl: `pkg:npm/${name}@${version}`,
    hashes: [hashOf(integrity)],
    licenses: [{ expression: 'MIT' }],
    components: Object.entries(JSON.parse(versions))
      .filter(([name, version]) => version && !NOT_LIBRARIES.includes(name))
      .map(([name, version]) => library(name, version)),
  };
}

/** `node` is given for the package that carries it. */
export function componentList(name, version, modules, node) {
  const lock = readJson('package-lock.json');
  const byPurl = new Map(
    modules.map((folder) => moduleComponent(folder, lock)).map((one) => [one.purl, one]),
  );
  return {
    bomFormat: 'CycloneDX',
    specVersion: '1.5',
    version: 1,
    metadata: { component: { type: 'application', name, version, licenses: [{ expression: 'MIT' }] } },
    components: [...(node ? [nodeComponent(node)] : []), ...byPurl.values()],
  };
}

export function bundledLicences(modules, node) {
  const ofNode = node ? [`== Node.js ${node.version}\n\n${readText(`${node.folder}/LICENSE`)}`] : [];
  return `${[...ofNode, ...modules.map(licenceNotice)].join('\n\n')}\n`;
}
