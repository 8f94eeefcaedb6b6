/** For preloads: replaces a method of a class in the built IOC with `change(original, ...arguments)`. */
export async function patch(module, name, method, change) {
  const { prototype } = (await import(new URL(`../../dist/${module}.js`, import.meta.url).href))[name];
  const original = prototype[method];
  if (original === undefined) throw new Error(`there is no ${name}.${method} to plant a fault in`);
  prototype[method] = function (...given) {
    return change.call(this, original.bind(this), ...given);
  };
}
